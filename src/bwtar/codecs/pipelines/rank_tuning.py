TUNING = {
    "rank rates": (8000, 7000, 3500, 1600, 1600, 1600),
    "length rates": (3000, 4000, 2500, 1400, 1000, 1000),
    "rank fades": (5000, 6000),
    "length fades": (200, 3000),
    "cooling": (4096, 1200, 80),
    "warming": (7000, 2400, 200),
    "haste": (32, 2500),
    "rank bias": (-6000,) * 32,
    "length bias": (2000, *(-3000,) * 31),
}

"""`python -m bwtar`."""

from bwtar.cli.main import main

if __name__ == "__main__":
    main()

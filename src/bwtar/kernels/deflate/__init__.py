"""Finds deflate streams, takes them apart, and puts their bits together again."""

"""Users' columns, frames and maps: as numbers, and matched by their labels."""

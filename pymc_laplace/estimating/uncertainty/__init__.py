"""The observed information, and what it leaves unidentified."""

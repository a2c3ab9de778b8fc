"""What a record implies about the responses, however it is written, and how many ways it varies."""

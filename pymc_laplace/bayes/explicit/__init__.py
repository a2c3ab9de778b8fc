"""Effects and responses written out in plain PyMC, as the reference for the approximations.

Nothing here calls the core's numerical code. It reads only what defines the model: which rows
share a site or a level, the edges of a map, and Vecchia's order and neighbours.
"""

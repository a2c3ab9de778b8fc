"""Whether one fit lies inside another, and which law their likelihood ratio then has."""

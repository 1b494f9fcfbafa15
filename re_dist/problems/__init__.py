"""The maths of each problem. Nothing here knows Ray or files."""

"""The parts of a problem as NumPy objects: linear maps, f, h and their sum."""

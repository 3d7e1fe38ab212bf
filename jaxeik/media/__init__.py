"""Refractive indices: numbers, functions, formulas and grids."""

"""Seeded simulations that give the manual its figures."""

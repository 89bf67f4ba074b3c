"""Tilts of a normal or Student-t base, integrated only along the directions that the equations see."""

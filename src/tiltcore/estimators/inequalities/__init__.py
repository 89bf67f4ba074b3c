"""Moment inequalities: identified sets, qualitative surveys and frictions (Tryphonides, thesis, chapter 2)."""

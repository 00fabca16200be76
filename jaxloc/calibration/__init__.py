"""Fitting a model and station terms through the relocation of a catalogue."""

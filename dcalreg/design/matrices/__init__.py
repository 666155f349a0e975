"""Evaluated terms as the outcome, treatments, instruments and controls."""

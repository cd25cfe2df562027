"""Learning from runs with pulses: their likelihood, their hints, and what follows from a fit."""

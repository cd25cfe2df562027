"""Accounts of a fit for people: a short summary, and a report as one web page."""

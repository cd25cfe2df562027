"""How far a fit can be trusted, and what its model says about memory."""

__all__: list[str] = []

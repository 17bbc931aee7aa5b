"""The shapes that a final proposal can take. `base.py` holds their protocol."""

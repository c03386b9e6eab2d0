"""The SPIN model of the state chains, and its claims."""

"""The fibre prior."""

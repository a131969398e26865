"""KeYmaera X archives."""

"""How agents move. `networks.proximity` turns their positions into weights."""

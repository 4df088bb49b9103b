"""The one driver that turns any model of spots into what products observe."""

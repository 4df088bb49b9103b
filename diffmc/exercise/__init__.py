"""Early exercise: fitted policies, and bounds on what they leave."""

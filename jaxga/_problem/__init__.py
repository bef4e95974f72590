"""What the user gave, checked: variables, objective, constraints and seed."""

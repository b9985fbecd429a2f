"""What a user describes: fields, controls, equations, conditions, costs, time schemes."""

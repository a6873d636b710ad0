"""What a user states (sets, operators, problem), and the forms that a solve works on."""

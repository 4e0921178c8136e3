"""What stands in for a proof when slopes or noise are learnt: working values, and the rule for a step."""

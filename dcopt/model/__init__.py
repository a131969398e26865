"""Variables, expressions and constraints, compiled to a BMI."""

"""Newton steps on a BMI's own barrier. They give the DC method its starts, and free it from stalls."""

"""CSV files of wells and sensors, and of the rates or the readings that belong to them."""

"""Watch a study from outside: TensorBoard, pictures and the report."""

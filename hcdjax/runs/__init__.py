"""What is stored: the record in `run.json`, the folder, the model, and what a run found."""

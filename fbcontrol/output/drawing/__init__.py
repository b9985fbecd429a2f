"""Pictures from the files of a result folder. Only the drawing process imports this."""

"""Result files, restart files, pictures and progress."""

"""What a study is: its records, its methods, and the way from records to visits."""

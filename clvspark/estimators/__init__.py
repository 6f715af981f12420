"""The models as users meet them, before and after fitting, and their stored form."""

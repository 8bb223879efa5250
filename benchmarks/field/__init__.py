"""Each field's own problems and usual tools, one file a field. `field_data.py` prints them."""

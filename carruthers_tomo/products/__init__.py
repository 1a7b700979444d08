open_product=None

"""The tuner: it joins the record, the models and the search."""

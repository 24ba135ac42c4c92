"""Loads a language model and answers once."""
from transformers import pipeline

generate = pipeline("text-generation", model="/opt/ml/model")
print(generate("A cold start is", max_new_tokens=8, do_sample=False)[0]["generated_text"])

"""Serves a language model, which it loads at its first request."""
import functools
import http.server
import sys

from transformers import pipeline


@functools.cache
def model():
    return pipeline("text-generation", model="/opt/ml/model")


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        answer = model()("A cold start is", max_new_tokens=8, do_sample=False)[0]["generated_text"]
        self.send_response(200)
        self.end_headers()
        self.wfile.write(answer.encode())


http.server.HTTPServer(("127.0.0.1", int(sys.argv[1])), Handler).serve_forever()

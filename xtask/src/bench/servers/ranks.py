"""Serves a model in 40 shards from four spawned ranks. Each loads it, and each gives its answer."""
import http.server
import multiprocessing
import sys

MODEL = "/opt/sharded"
RANKS = 4


def rank(pipe):
    import torch
    from transformers import AutoModelForSequenceClassification, AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(MODEL)
    model = AutoModelForSequenceClassification.from_pretrained(MODEL)
    pipe.send("loaded")
    while True:
        with torch.no_grad():
            scores = model(**tokenizer(*pipe.recv(), return_tensors="pt")).logits
        pipe.send(model.config.id2label[scores.argmax().item()])


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        for pipe in pipes:
            pipe.send(("A dog runs across the park.", "An animal is outdoors."))
        answer = " ".join(pipe.recv() for pipe in pipes)
        self.send_response(200)
        self.end_headers()
        self.wfile.write(answer.encode())


if __name__ == "__main__":
    context = multiprocessing.get_context("spawn")
    pipes = []
    for _ in range(RANKS):
        ours, theirs = context.Pipe()
        context.Process(target=rank, args=(theirs,), daemon=True).start()
        theirs.close()
        pipes.append(ours)
    for pipe in pipes:
        pipe.recv()
    http.server.HTTPServer(("127.0.0.1", int(sys.argv[1])), Handler).serve_forever()

"""What GCS does with generations, and its emulator does not."""

import json
import re
from urllib.parse import parse_qsl, unquote, urlsplit

from gcp_storage_emulator.server import RequestHandler

_OBJECT = re.compile(r"/b/([^/]+)/o(?:/([^/]+))?")
_REFUSAL = {"error": {"message": "Precondition Failed", "errors": [{"reason": "conditionNotMet"}]}}


class ConditionalHandler(RequestHandler):
    """Honours `ifGenerationMatch`, where 0 means absent, and names a download's generation."""

    def parse_request(self):
        self._sent_generation = None
        if not super().parse_request():
            return False
        url = urlsplit(self.path)
        query = dict(parse_qsl(url.query))
        if not (objects := _OBJECT.findall(url.path)):
            return True
        # A copy names its source, and then its target. An upload has its name in the query.
        found = [self._generation(b, unquote(name) or query.get("name")) for b, name in objects]
        if found[0] == "0" and objects[0][1]:
            return True  # the emulator answers 404
        if query.get("alt") == "media":
            self._sent_generation = found[0]
        conditions = {"ifGenerationMatch": found[-1], "ifSourceGenerationMatch": found[0]}
        if all(query.get(name, actual) == actual for name, actual in conditions.items()):
            return True
        self._refuse()
        return False

    def end_headers(self):
        if self._sent_generation:
            self.send_header("x-goog-generation", self._sent_generation)
        super().end_headers()

    def _generation(self, bucket, name):
        return self.storage.objects.get(bucket, {}).get(name, {}).get("generation", "0")

    def _refuse(self):
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        body = json.dumps(_REFUSAL).encode()
        self.send_response(412)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

"""moto on loopback, with two rules that it does not keep by itself. It prints its port.

Cloudflare R2 wants all parts of an upload but the last to have one size. S3 wants a right for each call, and without
s3:ListBucket answers 403 for a key that is missing. The file `denied` names the rights that the caller lacks.
"""

from collections import defaultdict
from pathlib import Path

from moto.moto_server.werkzeug_app import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server
from werkzeug.wrappers import Request, Response

moto = DomainDispatcherApplication(create_backend_app)
parts = defaultdict(dict)


def refusal(status, code):
    return Response(f"<Error><Code>{code}</Code></Error>", status, mimetype="application/xml")


def right_for(request):
    if request.method == "DELETE" and "uploadId" in request.args:
        return "s3:AbortMultipartUpload"
    if request.method == "DELETE" or "delete" in request.args:
        return "s3:DeleteObject"
    return "s3:GetObject" if request.method in ("GET", "HEAD") else "s3:PutObject"


def application(environ, start_response):
    request = Request(environ)
    denied = Path("denied").read_text().split() if Path("denied").exists() else []
    if right_for(request) in denied:
        return refusal(403, "AccessDenied")(environ, start_response)
    if upload := request.args.get("uploadId"):
        if request.method == "PUT":
            parts[upload][int(request.args["partNumber"])] = request.content_length or 0
        elif request.method == "POST":
            *full, last = [size for _, size in sorted(parts[upload].items())] or [0]
            if len(set(full)) > 1 or last > max(full, default=last):
                return refusal(400, "InvalidPart")(environ, start_response)
    if "s3:ListBucket" not in denied:
        return moto(environ, start_response)
    response = Response.from_app(moto, environ)
    return (refusal(403, "AccessDenied") if response.status_code == 404 else response)(environ, start_response)


server = make_server("127.0.0.1", 0, application, threaded=True)
print(server.server_port, flush=True)
server.serve_forever()

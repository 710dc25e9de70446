"""An aiosmtpd server on loopback. It prints its port, then each mail as Python's own parser reads it."""

import asyncio
import base64
import email
import email.policy
import json
import ssl
import sys

from aiosmtpd.smtp import SMTP, AuthResult


class Printer:
    async def handle_RCPT(self, server, session, envelope, address, options):
        if address.startswith("nobody@"):
            return "550 No such user"
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def auth_XOAUTH2(self, server, arguments):
        expected = b"user=ci\x01auth=Bearer the-access-token\x01\x01"
        return AuthResult(success=base64.b64decode(arguments[1]) == expected, handled=False)

    async def handle_DATA(self, server, session, envelope):
        mail = email.message_from_bytes(envelope.content, policy=email.policy.default)
        parts = {kind: mail.get_body([kind]).get_content() for kind in ("plain", "html")}
        headers = {name.lower(): str(value) for name, value in mail.items()}
        print(json.dumps({"to": " ".join(envelope.rcpt_tos), "headers": headers, **parts}), flush=True)
        return "250 OK"


def authenticate(server, session, envelope, mechanism, given):
    return AuthResult(success=(given.login, given.password) == (b"ci", b"the-mail-password"), handled=False)


async def main(security):
    tls, options = None, {}
    if security != "none":
        tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        tls.load_cert_chain("cert.pem", "key.pem")
        options = {"authenticator": authenticate, "auth_required": True, "auth_require_tls": False}
    if security == "starttls":
        tls, options = None, options | {"tls_context": tls, "require_starttls": True}
    loop = asyncio.get_running_loop()
    server = await loop.create_server(lambda: SMTP(Printer(), hostname="localhost", **options), "127.0.0.1", 0, ssl=tls)
    print(server.sockets[0].getsockname()[1], flush=True)
    await server.serve_forever()


asyncio.run(main(sys.argv[1]))

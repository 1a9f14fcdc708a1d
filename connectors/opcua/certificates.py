"""The server's certificate, and the one by which it knows plantwatch."""

import hashlib
import re
import socket
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from connectors.credentials import Credentials

YEARS = 10


class Identity(NamedTuple):
    """A certificate and its key, in DER form, and the application that they stand for."""

    certificate: bytes
    key: bytes
    uri: str

    @classmethod
    def of(cls, named: Credentials) -> "Identity":
        certificate = _certificate(named, "cert_file")
        place = "key_file" if named.path("key_file") else "cert_file"
        data = named.read(place)
        try:
            pem = b"-----BEGIN" in data
            load = serialization.load_pem_private_key if pem else serialization.load_der_private_key
            key = load(data, None)
        except (ValueError, TypeError):
            raise named.error(place, "It holds no key, or one with a passphrase.") from None
        if not isinstance(key, rsa.RSAPrivateKey) or key.public_key() != certificate.public_key():
            raise named.error(place, "It must hold the RSA key that belongs to cert_file.")
        names = (one.value for one in certificate.extensions)
        uris = [
            uri
            for one in names
            if isinstance(one, x509.SubjectAlternativeName)
            for uri in one.get_values_for_type(x509.UniformResourceIdentifier)
        ]
        if not uris:
            raise named.error("cert_file", "OPC UA needs a URI among its alternative names.")
        secret = key.private_bytes(Encoding.DER, PrivateFormat.PKCS8, NoEncryption())
        return cls(certificate.public_bytes(Encoding.DER), secret, uris[0])


def pinned(named: Credentials) -> bytes:
    return _certificate(named, "server_cert_file").public_bytes(Encoding.DER)


def first(chain: bytes) -> bytes:
    """Return a certificate without its issuers', which a server may send after it."""
    return chain[: 4 + int.from_bytes(chain[2:4])]


def thumbprint(certificate: bytes) -> str:
    """Return the checksum by which OPC UA servers list certificates."""
    return hashlib.sha1(certificate, usedforsecurity=False).hexdigest().upper()


def make_identity() -> tuple[bytes, bytes]:
    """Return a new self-signed certificate in DER form, which servers import, and its PEM key."""
    host = re.sub(r"[^A-Za-z0-9.-]", "", socket.gethostname())[:50] or "localhost"
    key, now = rsa.generate_private_key(65_537, 2048), datetime.now(UTC)
    parts = {NameOID.COMMON_NAME: f"plantwatch@{host}", NameOID.ORGANIZATION_NAME: "plantwatch"}
    name = x509.Name([x509.NameAttribute(*part) for part in parts.items()])
    names = [x509.UniformResourceIdentifier(f"urn:{host}:plantwatch"), x509.DNSName(host)]
    uses = [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
    builder = (
        x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number())
        .not_valid_before(now - timedelta(days=2))  # a controller's clock may be behind
        .not_valid_after(now + timedelta(days=365 * YEARS))
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        # To sign, to encipher keys and data, and to sign itself.
        .add_extension(
            x509.KeyUsage(True, True, True, True, False, True, False, False, False), critical=True
        )
        .add_extension(x509.ExtendedKeyUsage(uses), critical=False)
        .add_extension(x509.SubjectAlternativeName(names), critical=False)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
        .add_extension(
            x509.AuthorityKeyIdentifier.from_issuer_public_key(key.public_key()), critical=False
        )
    )
    return (
        builder.sign(key, hashes.SHA256()).public_bytes(Encoding.DER),
        key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()),
    )


def _certificate(named: Credentials, key: str) -> x509.Certificate:
    data = named.read(key)
    try:
        if b"-----BEGIN" in data:
            return x509.load_pem_x509_certificate(data)
        return x509.load_der_x509_certificate(first(data))
    except ValueError:
        raise named.error(key, "It is not a certificate in DER or PEM form.") from None

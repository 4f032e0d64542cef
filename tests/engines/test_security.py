"""Signing in and TLS, through a proxy that demands them. `test_roles.py` has the real security plugin."""

import asyncio
import base64
import logging
import ssl
import traceback

import opensearchpy
import pytest
import trustme
from botocore.auth import SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

import mico_os
from mico_os import Auth, EngineError, UsageError
from tests.support.command import run
from tests.support.proxy import proxy, refusal
from tests.support.shop import catalogue

SECRET = "s3,cr@t/é"
BASIC = "Basic " + base64.b64encode(f"reader:{SECRET}".encode()).decode()


@pytest.fixture(scope="module")
def url(newest, shop_model):
    newest.index("guarded", model=shop_model)
    return newest.url


def demanding(header):
    return lambda exchange: None if exchange.headers.get("authorization") == header else refusal(401)


def both_clients_find(url, **options):
    async def search():
        async with mico_os.AsyncClient("guarded", url, **options) as client:
            return (await client.search("drill")).hits

    with mico_os.Client("guarded", url, **options) as client:
        return len(client.search("drill").hits) == len(asyncio.run(search())) == 10


def test_basic_auth_by_argument_url_flag_and_environment(url, monkeypatch):
    with proxy(url, demanding(BASIC)) as guarded:
        assert both_clients_find(guarded, auth=Auth(username="reader", password=SECRET))
        assert both_clients_find(guarded.replace("//", "//reader:s3,cr%40t%2F%C3%A9@"))
        run("status", "guarded", "--url", guarded, "--username", "reader", env={"MICO_OS_PASSWORD": SECRET})
        assert "credentials" in run("status", "guarded", "--url", guarded, code=1).stderr
        for key, value in {"URL": guarded, "USERNAME": "reader", "PASSWORD": SECRET}.items():
            monkeypatch.setenv(f"MICO_OS_{key}", value)
        assert both_clients_find(None)


def test_api_keys(url):
    with proxy(url, demanding("ApiKey aWQ6a2V5")) as guarded:
        assert both_clients_find(guarded, auth=Auth(api_key="aWQ6a2V5"))
        run("search", "guarded", "drill", "--url", guarded, "--api-key", "id:key")
    with pytest.raises(UsageError):
        mico_os.Client("guarded", url, auth=Auth(api_key="key\r\nx-other header"))


def test_aws_signatures_hold(url, monkeypatch, tmp_path, name, shop_model):
    for key in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"):
        monkeypatch.setenv(key, str(tmp_path / "absent"))
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "TESTKEY")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", SECRET)

    def verify(exchange):
        header = exchange.headers["authorization"]
        signed = header.partition("SignedHeaders=")[2].partition(",")[0].split(";")
        headers = {key: exchange.headers[key] for key in signed}
        request = AWSRequest(exchange.method, guarded + exchange.path, headers, exchange.body)
        request.context["timestamp"] = exchange.headers["x-amz-date"]
        signer = SigV4Auth(Credentials("TESTKEY", SECRET), "es", "eu-west-1")
        expected = signer.signature(signer.string_to_sign(request, signer.canonical_request(request)), request)
        return None if header.endswith(expected) else refusal(403)

    with proxy(url, verify) as guarded:
        assert both_clients_find(guarded, auth=Auth(aws_region="eu-west-1"))
        mico_os.index(name, catalogue(20), model=shop_model, url=guarded, auth=Auth(aws_region="eu-west-1"))
        with pytest.raises(EngineError, match="403"):
            both_clients_find(guarded, auth=Auth(aws_region="us-east-1"))


def test_tls_is_verified_and_client_certificates_are_sent(url, tmp_path):
    authority, ca_file, certificate = trustme.CA(), tmp_path / "ca.pem", tmp_path / "client.pem"
    authority.cert_pem.write_to_path(ca_file)
    authority.issue_cert("client.test").private_key_and_cert_chain_pem.write_to_path(certificate)
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.configure_trust(context)
    with proxy(url, lambda _: None, context) as guarded:
        assert "--ca-file" in run("status", "guarded", "--url", guarded, code=1).stderr
        assert both_clients_find(guarded, auth=Auth(ca_file=ca_file))
        context.verify_mode = ssl.CERT_REQUIRED
        with pytest.raises(EngineError):
            both_clients_find(guarded, auth=Auth(ca_file=ca_file))
        assert both_clients_find(guarded, auth=Auth(ca_file=ca_file, client_cert=certificate))
        assert both_clients_find(guarded, auth=Auth(insecure=True, client_cert=certificate))
        assert "CA file" in run("status", "guarded", "--url", guarded, "--ca-file", tmp_path / "absent", code=2).stderr


@pytest.mark.parametrize("address", ["{}", "{}:port", "{}/#", "ftp+{}"])
def test_credentials_stay_out_of_errors_and_logs(url, caplog, address):
    def echo(exchange):
        return refusal(403, reason=f"bad {exchange.headers['authorization']} or hunter2")

    with (
        proxy(url, echo) as guarded,
        caplog.at_level(logging.DEBUG, "mico_os"),
        pytest.raises(mico_os.MicoError) as raised,
    ):
        client = mico_os.Client("guarded", address.format(guarded.replace("//", "//reader:hunter2@")))
        logging.getLogger("mico_os").info("%r %r", client, Auth(password="hunter2"))
        client.search("drill")
    shown = "".join(traceback.format_exception(type(raised.value), raised.value, None)) + caplog.text
    assert "hunter2" not in shown
    assert base64.b64encode(b"reader:hunter2").decode() not in shown


def test_the_applications_own_client_is_used_and_left_open(url, name, shop_model):
    async def search():
        async with opensearchpy.AsyncOpenSearch(url) as own:
            async with mico_os.AsyncClient(name, engine=own) as client:
                await client.upsert([{"id": "new", "text": "zeppelin"}])
                found = await client.search("zeppelin")
            return found.total, await own.ping()

    with opensearchpy.OpenSearch(url) as own:
        mico_os.index(name, catalogue(), model=shop_model, engine=own)
        with mico_os.Client(name, engine=own) as client:
            assert len(client.search("drill").hits) == 10
        assert own.ping()
    assert asyncio.run(search()) == (1, True)

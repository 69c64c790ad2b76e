"""The certificate file, as docs/certificate-format.md describes it. Reading one runs no code from it."""

"""The X-Net and CAE steps and the prior in other frameworks, written from the papers."""

"""The receivers, as plain `nn.Module`s, and the linear algebra that they share."""

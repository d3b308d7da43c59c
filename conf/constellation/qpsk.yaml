name: qpsk

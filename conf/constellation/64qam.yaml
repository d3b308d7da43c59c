name: 64qam
waterfall_db: 17.5 # about where the BER reaches 1e-3 at 128×32; training centres its SNRs on it

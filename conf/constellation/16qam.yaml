name: 16qam

"""What a receiver faces: channels, pilots, jammers and the block simulator."""

"""Phase 3: granted devices send pilots and a packet, which the base station decodes. Powers are over the noise."""

"""The experiments of Zhou, Orfanoudaki and Zhu's "Conformalized Decision Risk Assessment", and two on real data."""

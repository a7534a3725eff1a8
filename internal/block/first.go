package block

// First returns the first block of an extent that the set holds, or e.End.
func (s *Set) First(e Extent) Address {
	for p := range pieces(e) {
		if bitmap := s.regions[p.region]; bitmap != nil {
			if next := bitmap.NextValue(uint32(p.start)); next >= 0 && uint64(next) < p.end {
				return p.region.extent().Start + Address(next)
			}
		}
	}
	return e.End
}

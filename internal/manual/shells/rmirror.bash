# Completion for rmirror in bash. `rmirror complete` prints the candidates, or :paths.
_rmirror() {
	local line=${COMP_LINE:0:COMP_POINT} word
	local -a words
	# COMP_WORDS is also split at = and :, and so will not do.
	read -ra words <<<"$line"
	[[ $line == *[[:space:]] ]] && words+=("")
	word=${words[-1]}
	mapfile -t COMPREPLY < <("${words[0]}" complete -- "${words[@]:1}" 2>/dev/null)
	if [[ ${COMPREPLY[0]-} == :paths ]]; then
		COMPREPLY=()
		compopt -o default
	elif [[ $word == *=* && $COMP_WORDBREAKS == *=* ]]; then
		COMPREPLY=("${COMPREPLY[@]#*=}")
	fi
}
complete -F _rmirror rmirror

# @package _global_
candidates: [opsin4, opsin6]

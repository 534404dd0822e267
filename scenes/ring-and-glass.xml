<!-- Caustics of a spot light: in a gold ring, behind glass, and again in a mirror. -->
<scene version="3.0.0">
    <default name="integrator" value="neural_radiosity"/>
    <default name="sampler" value="independent"/>
    <default name="spp" value="64"/>
    <default name="resx" value="256"/>
    <default name="resy" value="192"/>

    <integrator type="$integrator"/>

    <sensor type="perspective">
        <float name="fov" value="38"/>
        <transform name="to_world">
            <lookat origin="0.5, 2.3, 3.3" target="-0.05, 0.1, -0.2" up="0, 1, 0"/>
        </transform>
        <sampler type="$sampler">
            <integer name="sample_count" value="$spp"/>
        </sampler>
        <film type="hdrfilm">
            <integer name="width" value="$resx"/>
            <integer name="height" value="$resy"/>
            <rfilter type="tent"/>
        </film>
    </sensor>

    <bsdf type="diffuse" id="cloth">
        <rgb name="reflectance" value="0.62, 0.58, 0.52"/>
    </bsdf>
    <bsdf type="diffuse" id="wall">
        <rgb name="reflectance" value="0.2, 0.3, 0.42"/>
    </bsdf>
    <bsdf type="twosided" id="gold">
        <bsdf type="conductor"><string name="material" value="Au"/></bsdf>
    </bsdf>
    <bsdf type="dielectric" id="clear"/>
    <bsdf type="dielectric" id="ruby">
        <rgb name="specular_transmittance" value="0.98, 0.45, 0.4"/>
    </bsdf>
    <bsdf type="dielectric" id="aqua">
        <rgb name="specular_transmittance" value="0.5, 0.88, 0.98"/>
    </bsdf>

    <shape type="rectangle" id="table">
        <transform name="to_world">
            <scale value="2.5"/><rotate x="1" angle="-90"/><translate value="0, 0, 0"/>
        </transform>
        <ref id="cloth"/>
    </shape>
    <shape type="rectangle" id="back">
        <transform name="to_world">
            <scale value="2.5, 1, 1"/><translate value="0, 1, -1.3"/>
        </transform>
        <ref id="wall"/>
    </shape>
    <shape type="rectangle" id="mirror">
        <transform name="to_world">
            <scale value="0.75, 0.4, 1"/><rotate x="1" angle="6"/><translate value="0.15, 0.42, -1.2"/>
        </transform>
        <bsdf type="conductor"/>
    </shape>
    <shape type="cylinder" id="ring">
        <transform name="to_world">
            <scale value="0.42, 0.42, 0.16"/><rotate x="1" angle="-90"/><translate value="0.55, 0, 0.45"/>
        </transform>
        <ref id="gold"/>
    </shape>
    <shape type="sphere" id="ball">
        <transform name="to_world">
            <scale value="0.27"/><translate value="-0.55, 0.271, -0.45"/>
        </transform>
        <ref id="clear"/>
    </shape>
    <shape type="sphere" id="marble">
        <transform name="to_world">
            <scale value="0.15"/><translate value="-0.7, 0.151, 0.6"/>
        </transform>
        <ref id="ruby"/>
    </shape>
    <shape type="cube" id="block">
        <transform name="to_world">
            <scale value="0.13, 0.2, 0.13"/><rotate y="1" angle="35"/><translate value="0.45, 0.199, -0.55"/>
        </transform>
        <ref id="aqua"/>
    </shape>

    <emitter type="spot" id="spot">
        <transform name="to_world">
            <lookat origin="-3.2, 1.9, -0.5" target="0.1, 0, 0" up="0, 1, 0"/>
        </transform>
        <rgb name="intensity" value="36, 33, 28"/>
        <float name="cutoff_angle" value="24"/>
        <float name="beam_width" value="15"/>
    </emitter>
    <shape type="rectangle" id="fill">
        <transform name="to_world">
            <scale value="1.2"/><rotate x="1" angle="90"/><translate value="0.5, 3.5, 1.5"/>
        </transform>
        <emitter type="area"><rgb name="radiance" value="0.5, 0.6, 0.8"/></emitter>
    </shape>
</scene>
